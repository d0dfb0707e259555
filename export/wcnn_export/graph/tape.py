"""Writing ONNX nodes as calls."""

from typing import Any

import numpy as np
import onnx_ir as ir


class Tape(ir.tape.Tape):
    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> ir.Value:
        """Numbers and arrays become constants: int64 if whole, else float32."""
        return self.op(operator, [self._value(each) for each in inputs], attributes)

    def _value(self, given: Any) -> ir.Value:
        if isinstance(given, ir.Value):
            return given
        array = np.array(given)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        return self.op("Constant", [], {"value": ir.tensor(array)})
