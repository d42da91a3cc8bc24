"""Formats that give each sample's copies of one allele of a SNP."""
