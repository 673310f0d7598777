"""Machine code: made by LLVM from assembly, for this computer or another, and loaded into this process."""

import threading
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm

from ibm._jit.language import ENTRY_NAME

_LOCK = threading.RLock()  # LLVM's global context is not for two threads at once


@dataclass(frozen=True)
class Machine:
    """A system and a processor, in LLVM's words."""

    triple: str
    processor: str = ""
    features: str = ""

    def optimised(self, assembly: str) -> str:
        """A kernel's assembly with its calls inlined, and without what its entry point does not need."""
        with _LOCK:
            target = self._target()
            module = _module(assembly, target)
            for symbol in (*module.functions, *module.global_variables):
                if not symbol.is_declaration and symbol.name != ENTRY_NAME:
                    symbol.linkage = "internal"
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.loop_vectorization = tuning.slp_vectorization = True
            builder = llvm.create_pass_builder(target, tuning)
            builder.getModulePassManager().run(module, builder)
            return str(module)

    def object_code(self, assembly: str, effort: int = 2) -> bytes:
        """`effort` is LLVM's level of optimisation in choosing instructions, from 0 to 3."""
        with _LOCK:
            target = self._target(effort)
            return target.emit_object(_module(assembly, target))

    def _target(self, effort: int = 2) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        relocation = {"x86-64": "static", "ppc64": "pic", "ppc64le": "pic"}.get(target.name, "default")
        return target.create_target_machine(
            self.processor, self.features, opt=effort, reloc=relocation, codemodel="jitdefault", jit=True
        )


@cache
def this_machine() -> Machine:
    with _LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list the features on every system
            features = ""
        return Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


class Library:
    """Loaded code, which stays in memory as long as this object does.

    It may call the C runtime and nothing else: LLVM leaves a call to any other name pointing at address 0.
    """

    def __init__(self, code: bytes) -> None:
        with _LOCK:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), this_machine()._target())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _LOCK:
            return int(self._engine.get_function_address(name))


def _module(assembly: str, target: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(assembly)
    module.triple = target.triple
    module.data_layout = str(target.target_data)
    module.verify()
    return module
