"""A shorter way through Numba's compiler, because a filter's first use waits for it.

Numba fully optimises every function and turns it into machine code, and does so again for each function that
calls it. Here that happens once, for a kernel together with its helpers. Numba's extra round for pruning
reference counts is left out too, since kernels have none. All this uses Numba's private parts.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # This CPU's instructions, but not its model: for some, LLVM would unroll every loop many times.
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(features=self._codegen._tm_features, opt=3)
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Holds a helper's LLVM code for the kernels that link it in. It never becomes machine code itself."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # Only machine code has an environment to set.

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes many small objects, and each collection that they cause searches the whole process."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class KernelCompiler(Compiler):
    library_class = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        # That pass fuses expressions of whole arrays, which would allocate.
        pipeline.passes = [each for each in pipeline.passes if each[0] is not NopythonRewrites]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_garbage_collection():
            return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    library_class = _HelperLibrary
