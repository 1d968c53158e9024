-- Kernel regression in plain DuckDB SQL: Nadaraya-Watson with the Epanechnikov kernel.
--
--   .read gpa.sql
--   CREATE TABLE curve AS
--       FROM gpa_fit('flights', dep_hour, arr_delay, gpa_cv('flights', dep_hour, arr_delay));
--   SELECT gpa_at('curve', 17.5);
--
-- gpa_cv(table or file, x, y) is the bandwidth with the least leave-one-out error.
-- gpa_fit(table or file, x, y, bandwidth) returns the grid: x, estimate, weight. It has eight points
-- to a bandwidth from the least x on, and its values are exact.
-- gpa_at(table of that grid, x) interpolates, and is NULL off the grid or in a gap. It also reads a
-- table from gpa_smooth, with by := g if that has groups.
--
-- x may be a date or a time, and the bandwidth is then an INTERVAL. Rows with a null, NaN or infinite
-- x or y are left out.

-- A number as it is, or a time in microseconds.
CREATE OR REPLACE MACRO gpa_number(v) AS CASE
    WHEN typeof(v) = 'INTERVAL' THEN epoch_us(v::INTERVAL)
    WHEN typeof(v) = 'TIME' THEN epoch_us(v::TIME)
    WHEN typeof(v) = 'TIME_NS' THEN epoch_us(v::TIME_NS)
    WHEN typeof(v) IN ('TIMESTAMP WITH TIME ZONE', 'TIMESTAMPTZ_NS') THEN epoch_us(v::TIMESTAMPTZ)
    WHEN typeof(v) = 'DATE' OR typeof(v) LIKE 'TIMESTAMP%' THEN epoch_us(v::TIMESTAMP)
    ELSE v::DOUBLE
END;

-- y as a number, or an interval in seconds.
CREATE OR REPLACE MACRO gpa_response(v) AS
    CASE WHEN typeof(v) = 'INTERVAL' THEN epoch(v::INTERVAL) ELSE v::DOUBLE END;

-- A bandwidth as a number, or in microseconds. A month is a twelfth of the calendar's mean year.
CREATE OR REPLACE MACRO gpa_width(v INTERVAL) AS
        epoch_us(v - to_months(12 * year(v) + month(v))) + (12 * year(v) + month(v)) * 2629746e6,
    (v) AS gpa_number(v);

-- Back to the type of a sample value: a place, and a length.
CREATE OR REPLACE MACRO gpa_place(v, sample DATE) AS make_timestamp(v::BIGINT),
    (v, sample TIMESTAMP) AS make_timestamp(v::BIGINT),
    (v, sample TIMESTAMPTZ) AS make_timestamptz(v::BIGINT),
    (v, sample TIMESTAMPTZ_NS) AS make_timestamptz(v::BIGINT),
    (v, sample TIME) AS TIME '00:00' + to_microseconds(least(v, 86399999999)::BIGINT),
    (v, sample TIME_NS) AS TIME '00:00' + to_microseconds(least(v, 86399999999)::BIGINT),
    (v, sample INTERVAL) AS to_microseconds(v::BIGINT),
    (v, sample) AS v;
CREATE OR REPLACE MACRO gpa_length(v, place DOUBLE) AS v, (v, place) AS to_microseconds(v::BIGINT);

CREATE OR REPLACE MACRO gpa_cv(gpa_source, gpa_x, gpa_y) AS (
WITH gpa_rows AS NOT MATERIALIZED (
    SELECT *
    FROM (SELECT gpa_x AS sample, gpa_number(gpa_x) AS x, gpa_response(gpa_y) AS y FROM query_table(gpa_source))
    WHERE isfinite(x) AND isfinite(y)
),
gpa_range AS MATERIALIZED (
    SELECT
        any_value(sample) AS sample, min(x) AS low, avg(y) AS centre,
        CASE
            WHEN low IS NULL THEN error('gpa_cv: no usable row. A row needs finite values of x and y.')
            WHEN low = max(x) THEN error('gpa_cv: x is constant. Choose a covariate that varies, '
                || 'and call gpa_cv outside any query that has a column of the same name.')
            ELSE (max(x) - low) / 4096
        END AS width
    FROM gpa_rows
),
-- The only sums over rows. A cell's rows count as lying at their mean place t.
gpa_cells AS MATERIALIZED (
    SELECT avg(t) AS t, count(*) AS n, sum(y) AS y, sum(y * y) AS yy
    FROM (SELECT (x - low) / width AS t, y - centre AS y FROM gpa_rows, gpa_range)
    GROUP BY floor(t)
),
-- A row at s has the weight 1 - ((s - t) / h)^2, so a window needs only sums of powers of s.
gpa_windows AS (
    SELECT
        *,
        ((h * h - t * t) * sum(n) OVER w + 2 * t * sum(n * t) OVER w - sum(n * t * t) OVER w)
            / (h * h) AS weight,
        ((h * h - t * t) * sum(y) OVER w + 2 * t * sum(y * t) OVER w - sum(y * t * t) OVER w)
            / (h * h) AS total,
        t - lag(t) OVER (PARTITION BY h ORDER BY t ASC) > 2 * h AS follows_gap
    FROM gpa_cells, (SELECT 4 * 2 ** (step * 0.25) AS h FROM range(41) AS steps(step))
    WINDOW w AS (PARTITION BY h ORDER BY t ASC RANGE BETWEEN h PRECEDING AND h FOLLOWING)
),
-- Leaving a row out divides its residual by 1 - 1 / weight. A row with no neighbour counts double.
gpa_scores AS (
    SELECT
        h, bool_or(follows_gap) AS has_gaps, sum(n * is_alone::DOUBLE) / sum(n) AS alone,
        sum(CASE WHEN NOT is_alone THEN (yy - 2 * m * y + m * m * n) / (1 - 1 / weight) ** 2 END)
            / sum(n) * (1 + 2 * alone) AS loss
    FROM (SELECT *, total / weight AS m, weight < 1.000001 AS is_alone FROM gpa_windows)
    GROUP BY h
)
-- A bandwidth that leaves no gap in the curve may have 0.5% more loss than the best.
SELECT gpa_length(h * width, gpa_place(low, sample))
FROM gpa_scores, gpa_range
ORDER BY alone > 0.01 ASC, loss * CASE WHEN has_gaps THEN 1.005 ELSE 1 END ASC, h DESC
LIMIT 1
);

CREATE OR REPLACE MACRO gpa_fit(gpa_source, gpa_x, gpa_y, gpa_bandwidth) AS TABLE
WITH gpa_rows AS NOT MATERIALIZED (
    SELECT *
    FROM (SELECT gpa_x AS sample, gpa_number(gpa_x) AS x, gpa_response(gpa_y) AS y FROM query_table(gpa_source))
    WHERE isfinite(x) AND isfinite(y)
),
gpa_given AS MATERIALIZED (
    SELECT gpa_width(given) AS h, typeof(given) = 'INTERVAL' AS is_interval
    FROM (SELECT gpa_bandwidth AS given)
),
gpa_extent AS (
    SELECT any_value(sample) AS sample, min(x) AS low, max(x) AS high, avg(y) AS centre FROM gpa_rows
),
-- A cell is an eighth of the bandwidth, or less if the grid would have under 16 intervals.
gpa_range AS MATERIALIZED (
    SELECT
        *,
        (high - low) / h AS bandwidths,
        CASE
            WHEN h IS NULL OR NOT isfinite(h) OR h <= 0
                THEN error('gpa_fit: the bandwidth must be finite and greater than 0.')
            WHEN is_interval <> regexp_matches(typeof(sample), 'DATE|TIME|INTERVAL')
                THEN error('gpa_fit: the bandwidth must be an INTERVAL for times, and else a number.')
            WHEN low IS NULL
                THEN error('gpa_fit: no usable row. A row needs finite values of x and y.')
            WHEN bandwidths = 0
                THEN error('gpa_fit: x is constant. Choose a covariate that varies.')
            WHEN bandwidths NOT BETWEEN 0.00001 AND 500000
                THEN error('gpa_fit: x must range over 0.00001 to 500,000 bandwidths. '
                    || 'Change the bandwidth, or filter out far values of x.')
            ELSE greatest(8, ceil(16 / bandwidths))
        END::BIGINT AS reach
    FROM gpa_extent, gpa_given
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
    gpa_place(low + point * width, sample) AS x,
    CASE WHEN 0.75 * weight > 1e-7 * n THEN centre + total / weight END AS estimate,
    coalesce(0.75 * weight, 0) AS weight
FROM (SELECT *, unnest(range(intervals + 1)) AS point FROM gpa_layout)
LEFT JOIN gpa_windows USING (point)
ORDER BY point ASC;

-- A grid's points in order of group and place, and where those of each group start and end.
CREATE OR REPLACE MACRO gpa_points_of(gpa_grid) AS TABLE
WITH gpa_points AS MATERIALIZED (
    SELECT *, row_number() OVER (ORDER BY "group" ASC NULLS LAST, place ASC) AS number
    FROM (
        SELECT "group", gpa_number(x) AS place, estimate
        FROM (FROM query_table(gpa_grid) UNION ALL BY NAME SELECT NULL AS "group" WHERE false)
    )
    WHERE place IS NOT NULL
)
FROM (
    SELECT
        list(place ORDER BY number ASC) AS places, list(estimate ORDER BY number ASC) AS estimates
    FROM gpa_points
), (
    SELECT
        list("group" ORDER BY first ASC) AS groups, list(first ORDER BY first ASC) AS firsts,
        list(last ORDER BY first ASC) AS lasts,
        list_transform(range(ceil(log2(max(last - first) + 1))::BIGINT, -1, -1), lambda k: 1 << k) AS strides
    FROM (SELECT "group", min(number) AS first, max(number) AS last FROM gpa_points GROUP BY "group")
);

-- The number of a row's group.
CREATE OR REPLACE MACRO gpa_curve(groups, g BIT) AS CASE
        WHEN len(groups) > 1 THEN error('gpa_at: the table has groups. Give by := and the row''s group.')
        ELSE 1
    END,
    (groups, g) AS CASE
        WHEN len(groups) = 1 AND groups[1] IS NULL AND g IS NOT NULL
            THEN error('gpa_at: the table has no groups. Leave out by.')
        ELSE list_position(groups, g)
    END;

CREATE OR REPLACE MACRO gpa_at(gpa_grid, gpa_x, "by" := NULL::BIT) AS invoke(
    lambda place, g, grid: invoke(
        lambda first, last: invoke(
            lambda j: CASE WHEN place BETWEEN grid.places[first] AND grid.places[last] THEN invoke(
                -- On a grid point beside a gap, the missing neighbour has no share.
                lambda u, before, after: coalesce(
                    (1 - u) * before + u * after,
                    CASE WHEN u < 1e-9 THEN before WHEN u > 1 - 1e-9 THEN after END
                ),
                CASE WHEN j = last THEN 0
                    ELSE (place - grid.places[j]) / (grid.places[j + 1] - grid.places[j])
                END,
                grid.estimates[j],
                grid.estimates[least(j + 1, last)]
            ) END,
            -- The last point at or before the place, by bisection.
            list_reduce(
                grid.strides,
                lambda j, stride: CASE
                    WHEN j + stride <= last AND grid.places[j + stride] <= place THEN j + stride ELSE j
                END,
                first
            )
        ),
        grid.firsts[gpa_curve(grid.groups, g)],
        grid.lasts[gpa_curve(grid.groups, g)]
    ),
    gpa_number(gpa_x),
    "by",
    (SELECT gpa_all_points FROM gpa_points_of(gpa_grid) AS gpa_all_points)
);
