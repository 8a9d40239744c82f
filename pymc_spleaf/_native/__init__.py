"""The C library, and its cffi binding."""
