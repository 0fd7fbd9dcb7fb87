"""Restoring a large image tile by tile.

Whatever a recipe would choose from the whole image is chosen once, in a recording on a sample.
Each tile is then restored with an overlap round it, which is thrown away.
"""
