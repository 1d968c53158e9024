WITH $observations,
points AS (
    SELECT
        unnest(range($count)) AS point,
        $points
),
-- A window lies within its point's bucket and the two beside it, so an equi-join finds its rows.
buckets AS (
    SELECT *, floor((at_$x - $origin) / $bucket) + unnest([-1, 0, 1]) AS bucket
    FROM points
),
pairs AS (
    SELECT
        point,
        $offsets,
        y - $centre AS y,
        $weight AS own
    FROM observations
    JOIN buckets ON floor(($x - $origin) / $bucket) = bucket
    WHERE $usable
),
weighted AS (
    SELECT *, own * $kernel AS w
    FROM pairs
    WHERE $inside
)
SELECT
    point,
    sum(own) AS in_window,
    $sums
FROM weighted
GROUP BY point
