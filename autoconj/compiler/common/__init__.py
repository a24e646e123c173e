"""Shared by the stages: ranges, test points, precise evaluation, code printing, time limits."""
