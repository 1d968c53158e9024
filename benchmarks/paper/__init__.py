"""Reruns the tables of Gao, Pan, Li, Zhang and Wang with gpasql."""
