WITH $observations,
checked AS (
    SELECT
        $checked
    FROM (SELECT *, $usable AS usable FROM observations)
)
-- Each curve's range and size, and a typical y that one outlier cannot spoil.
SELECT
    $columns,
    count(*) AS total,
    count(y) AS usable,
    list_sort([any_value(y), avg(y), last(y) FILTER (y IS NOT NULL)], 'ASC')[2] AS centre
FROM checked
GROUP BY ALL
