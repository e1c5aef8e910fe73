"""The instructions of the compiled interpreter: what `assembler` writes, and `interpreter` runs.

An instruction is five integers: its code, where its result goes, and three operands. A register is a place in the
memory of one run. A row register holds a number for each row of a block. A wide register holds a number for each lane
(mostly a replicate) in a few rows of one group.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

COLUMN_TYPES = tuple(map(np.dtype, ("float64", "float32", "int64", "int32", "int16", "bool")))


class Code(IntEnum):
    # These take registers of either kind. The operators of terms have their names.
    COPY = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    AT_MOST = auto()
    LESS = auto()
    EQUAL = auto()
    EXP = auto()
    LOG = auto()
    SQRT = auto()
    ABS = auto()
    NORMAL_CDF = auto()
    CHOOSE = auto()
    # These work on row registers.
    READ = auto()  # the column's number, and that of its type
    LOOK_UP = auto()  # the codes' register, and a table
    COMBINE = auto()  # a list of the groups' register and the features', a table of groups x features, and its width
    FILL_LANES = auto()  # a list of eight registers, which become columns of the block's matrix of rows x lanes
    # These work on wide registers.
    SPREAD = auto()  # a row register
    LOOK_UP_LANES = auto()  # the codes' register, and a table of codes x lanes
    PREDICT = auto()  # the first of the features' registers, a table of groups x features x lanes, and their number
    TOTAL = auto()  # the first of some row registers, a wide register to multiply them by, and their number


class Layout(NamedTuple):
    """The sizes and places in the memory of a run."""

    block: int  # rows
    stride: int  # from one row register to the next
    chunk: int  # rows in a wide register
    lanes: int
    sums: int  # for each code and lane
    registers: int  # where they begin. Before them lie constants, each as one vector that serves all rows.
    matrix: int  # where the block's matrix of rows x lanes begins, after all the registers
    row_instructions: int  # which come before the wide ones
    instructions: int
