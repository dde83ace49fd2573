"""What the checks share."""

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import Trouble

DRAWS_BEFORE_COMPARING = 400  # fewer say too little about where the chain goes
REVIEW_INTERVAL = 100  # draws, between the checks that look at all the recent ones

Found = dict[Trouble, int]  # each with the axis along which it shows most


def furthest_axis(position: Array, cloud: Array) -> int:
    return int((np.abs(position - cloud.mean(axis=0)) / (cloud.std(axis=0) + TINY)).argmax())
