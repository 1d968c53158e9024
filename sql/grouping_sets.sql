WITH $observations,
-- Each row's bin of x, and its columns measured from typical values.
scaled AS (
    SELECT
        $scaled
    FROM observations$join
    WHERE $usable
)
SELECT
    $columns
FROM scaled
GROUP BY GROUPING SETS ($sets)
