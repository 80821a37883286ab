"""Threads, memory, argument checks and the words of messages: what any computation needs."""
