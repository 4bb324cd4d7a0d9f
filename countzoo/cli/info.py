"""`countzoo info`."""

from importlib import metadata


def info() -> None:
    """Show the devices that JAX will use, the memory free for them, and versions.

    Example: countzoo info
    """
    import jax

    from countzoo.inference.running.workers import cores, free_memory
    from countzoo.results.archive import current_versions

    facts = {
        "backend": jax.default_backend(),
        "devices": ", ".join(f"{device.device_kind} {device.id}" for device in jax.local_devices()),
        "cores": str(cores()),
        "free memory": f"{free_memory() / 1e9:.1f} GB",
        **current_versions(),
    }
    for name in ("jaxlib", "blackjax", "arviz", "distributed"):
        try:
            facts[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            facts[name] = "not installed"
    for name, value in facts.items():
        print(f"{name:<12} {value}")
