"""The back ends in C++ and CUDA: loading a library, packing its records, and calling it."""
