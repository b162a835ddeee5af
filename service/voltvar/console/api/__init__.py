"""The HTTP API, by subject. Handlers are coroutines, as the daemon lives on the event loop."""
