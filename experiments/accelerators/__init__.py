"""The library's programs, built by the vendors' compilers for chips that are not attached."""
