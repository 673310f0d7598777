"""The compiled backward pass. Its plain loops are in the subset of Python that `ibm._jit.translate` takes."""
