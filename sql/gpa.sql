-- Kernel regression in plain DuckDB SQL: Nadaraya-Watson with the Epanechnikov kernel.
--
--   .read gpa.sql
--   CREATE TABLE curve AS FROM gpa_fit('flights', dep_hour, arr_delay, 0.5);
--   SELECT gpa_at('curve', 17.5);
--
-- gpa_fit(table or file, x, y, bandwidth) returns the grid: x, estimate, weight. It has eight points
-- to a bandwidth from the least x on, and its values are exact. Rows with a null, NaN or infinite x
-- or y are left out. gpa_at(table of that grid, x) interpolates, and is NULL off the grid or in a gap.

CREATE OR REPLACE MACRO gpa_fit(gpa_source, gpa_x, gpa_y, gpa_bandwidth) AS TABLE
WITH gpa_rows AS NOT MATERIALIZED (
    SELECT *
    FROM (SELECT gpa_x::DOUBLE AS x, gpa_y::DOUBLE AS y FROM query_table(gpa_source))
    WHERE isfinite(x) AND isfinite(y)
),
-- A cell is an eighth of the bandwidth, or less if the grid would have under 16 intervals.
gpa_range AS MATERIALIZED (
    SELECT
        min(x) AS low,
        avg(y) AS centre,
        gpa_bandwidth::DOUBLE AS h,
        (max(x) - low) / h AS bandwidths,
        CASE
            WHEN h IS NULL OR NOT isfinite(h) OR h <= 0
                THEN error('gpa_fit: the bandwidth must be finite and greater than 0.')
            WHEN low IS NULL
                THEN error('gpa_fit: no usable row. A row needs finite values of x and y.')
            WHEN bandwidths = 0
                THEN error('gpa_fit: x is constant. Choose a covariate that varies.')
            WHEN bandwidths NOT BETWEEN 0.00001 AND 500000
                THEN error('gpa_fit: x must range over 0.00001 to 500,000 bandwidths. '
                    || 'Change the bandwidth, or filter out far values of x.')
            ELSE greatest(8, ceil(16 / bandwidths))
        END::BIGINT AS reach
    FROM gpa_rows
),
gpa_layout AS MATERIALIZED (
    SELECT *, h / reach AS width, floor(bandwidths * reach + 1e-9)::BIGINT + 1 AS intervals
    FROM gpa_range
),
-- The only sums over rows: u is a row's place in its cell, from 0 to 1.
gpa_cells AS (
    SELECT
        cell,
        count(*) AS n, sum(u) AS u, sum(u * u) AS uu,
        sum(y) AS y, sum(y * u) AS yu, sum(y * u * u) AS yuu
    FROM (
        SELECT floor(t)::BIGINT AS cell, t - floor(t) AS u, y
        FROM (SELECT (x - low) / width AS t, y - centre AS y FROM gpa_rows, gpa_layout)
    )
    GROUP BY cell
),
-- Seen from a grid point, a cell at distance d has the kernel weight 1 - ((d + u) / reach)^2.
gpa_windows AS (
    SELECT
        cell - d AS point,
        sum(n) AS n,
        sum(((r - d * d) * n - 2 * d * u - uu) / r) AS weight,
        sum(((r - d * d) * y - 2 * d * yu - yuu) / r) AS total
    FROM (
        SELECT
            gpa_cells.*,
            unnest(range(greatest(-reach, cell - intervals), least(reach, cell + 1))) AS d,
            reach::DOUBLE * reach AS r
        FROM gpa_cells, gpa_layout
    )
    GROUP BY point
)
-- A window whose rows all sit on its edge has no weight, only rounding noise.
SELECT
    low + point * width AS x,
    CASE WHEN 0.75 * weight > 1e-7 * n THEN centre + total / weight END AS estimate,
    coalesce(0.75 * weight, 0) AS weight
FROM (SELECT *, unnest(range(intervals + 1)) AS point FROM gpa_layout)
LEFT JOIN gpa_windows USING (point)
ORDER BY point ASC;

CREATE OR REPLACE MACRO gpa_at(gpa_grid, gpa_x) AS invoke(
    lambda place, low, high, estimates: invoke(
        lambda t: invoke(
            -- On a grid point beside a gap, the missing neighbour has no share.
            lambda j: coalesce(
                (j + 1 - t) * estimates[j] + (t - j) * estimates[j + 1],
                CASE WHEN abs(t - round(t)) < 1e-9 THEN estimates[round(t)::BIGINT] END
            ),
            floor(t)::BIGINT
        ),
        CASE WHEN place BETWEEN low AND high
            THEN (place - low) / (high - low) * (len(estimates) - 1) + 1
        END
    ),
    gpa_x::DOUBLE,
    (SELECT min(gpa_points.x) FROM query_table(gpa_grid) AS gpa_points),
    (SELECT max(gpa_points.x) FROM query_table(gpa_grid) AS gpa_points),
    (SELECT list(gpa_points.estimate ORDER BY gpa_points.x ASC) FROM query_table(gpa_grid) AS gpa_points)
);
