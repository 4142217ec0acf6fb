"""The moment relaxations of Guo, Wang and Zheng: measures, links, sparsity and rounding."""
