"""Deciding: could a fit be chance, which class is it, and which of the overlapping candidates stay?"""
