WITH $observations
-- How many rows have a value in each column.
SELECT
    count(*) AS n,
    $counts
FROM observations
