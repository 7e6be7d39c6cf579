"""Looks at some real messages, for `sketchd init` and `sketchd plan --sample`.

    topic or file ─ samples → Messages ─ survey → records ─ profile, roles → fields ─ proposal
                                  └─ trial ← config ← toml_text ←──────────────────────┘

`init` guesses. Each guess is written into the config, where a person can see and change it.
"""
