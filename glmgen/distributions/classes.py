"""Families on a few classes."""

from functools import lru_cache

import numpy as np

from glmgen.kernels.compiling import compile_quietly
from glmgen.model.family import Family


@lru_cache(maxsize=256)
def has_class_logits(family: Family, backend: str) -> bool:
    """Whether each slot is the log-odds of one class against the first, as in a multinomial logit of any spelling."""
    classes, slots = np.array(family.support.classes(), float), len(family.links)
    if len(classes) != slots + 1 or slots < 2 or family.known or family.where is not None:
        return False
    u = np.random.default_rng(0).normal(size=slots)
    f = compile_quietly(family, backend)[0](np.tile(u, (len(classes), 1)), classes, order=0)[0]
    return bool(np.allclose(f[1:] - f[0], u))
