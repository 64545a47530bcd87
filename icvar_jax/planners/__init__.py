"""Planners and policy evaluation."""
