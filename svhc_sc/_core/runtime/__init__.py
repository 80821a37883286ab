"""Threads, memory and argument checks: what any computation needs."""
