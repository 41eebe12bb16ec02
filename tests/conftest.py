"""Every run starts from an empty kernel cache, which its workers and child processes share."""

import os
import shutil
import tempfile


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        folder = os.environ["GLMGEN_CACHE_DIR"] = tempfile.mkdtemp(prefix="glmgen-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
