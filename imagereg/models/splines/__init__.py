"""BPST and PCST: splines on triangulations."""
