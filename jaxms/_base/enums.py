"""An IntEnum that is safe to hand to NumPy.

NumPy asks an operand's class for attributes, and drops any exception. Python 3.11 answers for an
enum in Python code, where Ctrl-C can land, and so be lost without a word.
"""

import enum
import sys

if sys.version_info >= (3, 12):
    IntEnum = enum.IntEnum
else:

    class _Type(enum.EnumType):
        __getattr__ = type.__getattribute__

    class IntEnum(enum.IntEnum, metaclass=_Type):
        pass
