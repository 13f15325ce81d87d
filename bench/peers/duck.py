"""Runs DuckDB with both sources attached. Takes a statement on each line, and answers its rows and time as JSON."""
import json
import sys
import time
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

import duckdb

database = duckdb.connect()
for name in ("postgres_scanner", "mysql_scanner", "tpch"):
    package = Path(import_module(f"duckdb_extension_{name}").__file__).parent
    database.load_extension(str(next(package.rglob("*.duckdb_extension"))))

postgres, mysql = sys.argv[1], urlsplit(sys.argv[2])
password = f" password={mysql.password}" if mysql.password else ""
address = f"host={mysql.hostname} port={mysql.port or 3306} user={mysql.username} database={mysql.path[1:]}{password}"
database.execute(f"attach '{postgres}' as postgres (type postgres)")
database.execute(f"attach '{address}' as mysql (type mysql)")
database.execute("set enable_progress_bar = false")

for line in sys.stdin:
    began = time.perf_counter()
    rows = database.execute(json.loads(line)).fetchall()
    print(json.dumps({"rows": rows, "ms": (time.perf_counter() - began) * 1000}, default=str), flush=True)
