"""The record of a fitted model, its sample and options, and the calls that estimate it."""
