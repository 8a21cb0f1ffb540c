"""Inputs that are each valid, but cannot all be true. The checks add to a sample's notes.

A difference is reported if it is large, is beyond chance under the design, and moves the estimates.
Each check looks at the size first, which is cheap, and returns at once on a sample that is not
`checked`, such as a replicate.
"""
