"""Genetics from the field's own files: genotypes, relationship matrices and association scans.

The models are the general ones. docs/genetics.md goes from PLINK files to heritability, predictions and a scan.
Read `plink.py` first, for `Genotypes`. `relationship.py` makes and reads kinships, and `association.py` has the scan.
`pedigrees.py` and `trees.py` make the sparse precisions of relatives.
"""

from marginalstan.genetics.association import scan
from marginalstan.genetics.manhattan import plot_manhattan
from marginalstan.genetics.pedigrees import pedigree
from marginalstan.genetics.plink import Genotypes, read_plink
from marginalstan.genetics.relationship import kinship, read_grm
from marginalstan.genetics.trees import read_tree

__all__ = ["Genotypes", "kinship", "pedigree", "plot_manhattan", "read_grm", "read_plink", "read_tree", "scan"]
