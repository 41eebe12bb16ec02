"""A run starts from an empty kernel cache, which its workers share. GLMGEN_TEST_CACHE names one to keep instead."""

import os
import shutil
import tempfile


def pytest_configure(config):
    if not hasattr(config, "workerinput") and "GLMGEN_TEST_CACHE" in os.environ:
        os.environ["GLMGEN_CACHE_DIR"] = os.environ["GLMGEN_TEST_CACHE"]
    elif not hasattr(config, "workerinput"):
        folder = os.environ["GLMGEN_CACHE_DIR"] = tempfile.mkdtemp(prefix="glmgen-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
