"""A table, and concurrent writers that change it in every way that a connector must follow."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

#: Each writer owns the ids of one remainder, so that writers never wait for each other's locks.
WRITERS = 4
_KINDS = ("insert", "update", "delete", "rekey", "set_null", "fill_later", "zeros", "copy", "toast")


def create_table(postgres, name, identity="DEFAULT"):
    """`note` is stored out of line (TOAST), so updates that leave it alone do not carry it."""
    postgres.run(f"""
        CREATE TABLE {name} (id bigint PRIMARY KEY, x float8, y float8 DEFAULT 7, note text);
        ALTER TABLE {name} ALTER note SET STORAGE EXTERNAL, REPLICA IDENTITY {identity};
    """)


def fill_table(postgres, name, rows):
    postgres.run(f"""
        SELECT setseed(0);
        INSERT INTO {name}
        SELECT id, x, 40 + 3 * x + 20 * random(), CASE WHEN id % 50 = 0 THEN repeat('n', 2500) END
        FROM (SELECT id, 100 * random() AS x FROM generate_series(1, {rows}) id) made;
    """)


class Writer:
    """Makes seeded transactions on one table. Each method returns the SQL of one kind of change."""

    def __init__(self, table, number, seed):
        self._table, self._number = table, number
        self._random = random.Random(f"{seed} {number}")
        self._last_id = 10**9 + number

    def transaction(self):
        """Its statements. One transaction in ten is rolled back."""
        kinds = self._random.choices(_KINDS, k=self._random.randint(1, 4))
        end = "ROLLBACK;" if self._random.random() < 0.1 else "COMMIT;"
        return ["BEGIN;", *(getattr(self, kind)() for kind in kinds), end]

    def insert(self):
        rows = (str((self._new_id(), *self._point())) for _ in range(self._random.randint(1, 4)))
        return f"INSERT INTO {self._table} VALUES {', '.join(rows)};"

    def copy(self):
        """COPY logs many rows at one position."""
        rows = ("{},{},{}\n".format(self._new_id(), *self._point()) for _ in range(8))
        return f"COPY {self._table} (id, x, y) FROM STDIN CSV;\n{''.join(rows)}\\."

    def fill_later(self):
        id, (x, y) = self._new_id(), self._point()
        return f"""INSERT INTO {self._table} VALUES ({id}, NULL, NULL);
                   UPDATE {self._table} SET x = {x}, y = {y} WHERE id = {id};"""

    def update(self):
        return self._update(f"y = coalesce(y, 0) + {self._random.gauss(0, 0.3)} * x", rows=5)

    def rekey(self):
        return self._update(f"id = {self._new_id()}")

    def set_null(self):
        return self._update(f"{self._random.choice('xy')} = NULL")

    def zeros(self):
        return self._update("x = 0, y = 0, note = ''")

    def toast(self):
        return self._update(f"note = repeat('{self._random.choice('abc')}', 2500)")

    def delete(self):
        return f"DELETE FROM {self._table} WHERE {self._some(8)};"

    def _update(self, assignment, rows=1):
        return f"UPDATE {self._table} SET {assignment} WHERE {self._some(rows)};"

    def _some(self, most):
        """A condition that picks a few of this writer's rows, old and new."""
        order = f"hashint8(id + {self._random.getrandbits(30)})"
        mine = f"SELECT id FROM {self._table} WHERE id > 0 AND id % {WRITERS} = {self._number}"
        return f"id IN ({mine} ORDER BY {order} LIMIT {self._random.randint(1, most)})"

    def _new_id(self):
        self._last_id += WRITERS
        return self._last_id

    def _point(self):
        x = self._random.uniform(0, 100)
        return x, self._random.gauss(10 + 4 * x, 20)


class Workload:
    """Concurrent writers. Whatever their timing, a seed always gives the same tables."""

    def __init__(self, postgres, seed=0):
        self._postgres, self._seed, self._writers = postgres, seed, {}

    def write(self, tables, transactions):
        with self.writing(tables, transactions):
            pass

    @contextmanager
    def writing(self, tables, transactions, pause=0.005):
        """Each writer makes this many transactions on each table, by the end of the block.

        They pause between statements, so that their transactions interleave in the log.
        """

        def write(number):
            with self._postgres.session() as run:
                for table in tables * transactions:
                    for statement in self._writer(table, number).transaction():
                        run(statement)
                        time.sleep(pause)

        with ThreadPoolExecutor(WRITERS) as pool:
            writers = pool.map(write, range(WRITERS))
            yield
            list(writers)

    def _writer(self, table, number):
        if (table, number) not in self._writers:
            self._writers[table, number] = Writer(table, number, self._seed)
        return self._writers[table, number]


def pausing_snapshot(table, rows):
    """Connector settings under which a snapshot of a filled table waits halfway, at a lock."""
    passes = (
        f"CASE id WHEN {rows // 2} THEN pg_advisory_xact_lock_shared(1)::text = '' ELSE true END"
    )
    return {
        "snapshot.fetch.size": 50,
        "snapshot.select.statement.overrides": f"public.{table}",
        f"snapshot.select.statement.overrides.public.{table}": (
            f"SELECT * FROM {table} WHERE {passes}"
        ),
    }


@contextmanager
def snapshot_paused(postgres):
    """Holds the lock of `pausing_snapshot`, so that a kill is sure to fall inside the snapshot."""
    with postgres.session() as run:
        run("SELECT pg_advisory_lock(1);")
        yield
