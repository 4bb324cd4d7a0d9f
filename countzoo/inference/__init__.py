"""Engines that know no model."""
