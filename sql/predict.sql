-- Kernel regression by Grid Point Approximation, exported by gpasql. Runs in DuckDB 2.0 or later.
-- The macros' arguments are these columns, in this order:
$columns
-- The table holds the fitted grid, and the macros interpolate on it. `invoke` names a value, so
-- that each argument is evaluated once.

CREATE OR REPLACE $TABLE $table AS
SELECT
    $arrays;

-- The estimate.
CREATE OR REPLACE $MACRO $name($parameters) AS
$estimate;

-- Its standard error.
CREATE OR REPLACE $MACRO $se_name($parameters) AS
$se;
