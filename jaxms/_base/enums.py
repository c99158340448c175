"""An IntEnum that is safe to hand to NumPy."""

import enum
import sys


class _Type(enum.EnumType):
    # NumPy asks an operand's class for attributes, and drops any exception. Python 3.11 answers
    # for an enum in Python code, where Ctrl-C can land, and so be lost without a word.
    if sys.version_info < (3, 12):
        __getattr__ = type.__getattribute__


class IntEnum(enum.IntEnum, metaclass=_Type):
    pass
