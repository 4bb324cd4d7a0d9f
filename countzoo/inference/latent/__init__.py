"""One engine for any likelihood over any list of Gaussian effects. docs/architecture.md gives its outline."""
