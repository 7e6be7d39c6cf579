"""The stage that turns states into differences, for `latest`, `counter` and `cdc`.

It has two halves. `ChangeReader` finds ids and log positions while decoding, and keeps no state.
A `Differencer` remembers what it needs of earlier messages. Each sketch has its own, which is
snapshotted with that sketch's offsets.
"""
