"""Benchmarks, and the exact answers that they and the tests are judged by."""
