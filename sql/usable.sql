WITH $observations
SELECT
    $columns
FROM observations
WHERE $usable
