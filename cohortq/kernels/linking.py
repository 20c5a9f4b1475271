"""Letting one kernel call another's machine code, where numba would compile a copy of that into every caller.

Such copies take half as long again as all other compiling. This leans on numba's internals, so under a release that it
was not tested with, numba links in its own way.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numba
from llvmlite import binding

_TESTED_WITH = [(0, 68)]


@dataclass(frozen=True)
class _Callee:
    """Stored with each caller. numba calls it before it loads that caller from the disk."""

    module: str
    name: str
    argument_types: tuple[Any, ...]
    symbol: str  # by which the caller knows it. That holds a serial number of the process that compiled it

    def __call__(self) -> None:
        dispatcher = getattr(import_module(self.module), self.name)
        dispatcher.compile(self.argument_types)
        compiled = dispatcher.overloads[self.argument_types]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        assert address, f"{self.name} has no machine code"
        binding.add_symbol(self.symbol, address)


class _EmptyLibrary:
    """What a caller links with, in place of the callee's code."""

    def __init__(self, callee: _Callee) -> None:
        self._reload_init = {callee}

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        return binding.parse_assembly("")


def link_by_name(dispatcher: Any) -> None:
    """For a kernel at the top of its module."""
    if numba.version_info.short not in _TESTED_WITH:
        return
    add_overload = dispatcher.add_overload
    function = dispatcher.py_func

    def add_without_its_code(compiled: Any) -> None:
        add_overload(compiled)
        description = compiled.fndesc
        callee = _Callee(
            function.__module__, function.__qualname__, compiled.signature.args, description.llvm_func_name
        )
        dispatcher.targetctx.remove_user_function(compiled.entry_point)
        dispatcher.targetctx.insert_user_function(compiled.entry_point, description, [_EmptyLibrary(callee)])

    dispatcher.add_overload = add_without_its_code
