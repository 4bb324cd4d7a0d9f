"""Response families for the latent Gaussian engine: each is one object, and none loads NumPyro until asked."""
