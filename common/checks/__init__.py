"""Tests of whether a block's data are as random as its entropy bound assumes. See docs/checks.md."""
