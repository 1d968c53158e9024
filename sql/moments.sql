WITH $observations,
-- Measure x in cells from the start of the grid, and y from a typical value.
scaled AS (
    SELECT
        $scaled
    FROM observations$join
),
-- Each row's cell, and its place in that cell from 0 to 1.
placed AS (
    SELECT
        $placed
    FROM scaled
)
-- A polynomial kernel's sum over any run of cells follows from these sums.
SELECT
    $columns
FROM placed
GROUP BY ALL
