WITH $observations,
-- Measure each row: x in cells, and y from a typical value.
measured AS (
    SELECT
        $values
    FROM observations$join$filter
),
-- Give each row its keys, such as its cell.
placed AS (
    SELECT
        $keys
    FROM measured$entries
)
-- Every total can be merged with the same total of other rows.
SELECT
    $columns
FROM placed
GROUP BY $grouping
