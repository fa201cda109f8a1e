"""Penalised Monte Carlo EM (Ibrahim, Zhu, Garcia and Guo, 2011)."""
