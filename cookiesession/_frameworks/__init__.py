"""Framework code that several adapters share, and support for Litestar, which has no adapter."""
