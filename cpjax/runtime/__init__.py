"""Threads, devices and compilation."""
