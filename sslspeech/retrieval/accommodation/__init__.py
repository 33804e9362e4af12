"""Fitting a multilingual recognizer to untranscribed speech of another language.

Its least confident tokens are clustered into new units. Each round then decodes the speech, and
adapts the model to that output. For IPA queries, a new unit stands for the subword that it most
often replaced. No unit is added with an encoder, where they lowered the precision of Mboshi's
development queries in IPA: a new unit takes tokens from several phones, and can stand for only one.
"""
