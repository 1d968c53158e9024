-- The part of gpa_smooth and gpa_fitted that rolls the rows up, and fits them as `gpa_model`.
-- Nothing here depends on the order of the rows, apart from the rounding of sums.
WITH gpa_rows AS NOT MATERIALIZED (
    SELECT *, CASE WHEN cycle IS NULL THEN raw ELSE start + fmod(raw - start, cycle) END AS x
    -- The columns get their names outside, where the user's expressions cannot refer to them.
    FROM (
        SELECT
            gpa_optional("by"), "by", concat(alias("by")), gpa_x, gpa_number(gpa_x), gpa_response(gpa_y),
            CASE WHEN gpa_given(weights) THEN weights::DOUBLE ELSE 1 END,
            CASE WHEN gpa_given(counts) THEN counts::DOUBLE ELSE 1 END,
            CASE WHEN gpa_given(sd) THEN gpa_response(sd) ELSE 0 END,
            CASE WHEN NOT gpa_given(cluster) THEN 0 WHEN cluster IS NOT NULL THEN hash(cluster) END,
            gpa_optional(cluster), quantile IS NOT NULL,
            quantile IS NULL AND NOT (gpa_given(weights) OR gpa_given(counts) OR gpa_given(cluster)),
            {
                'weights': gpa_given(weights), 'counts': gpa_given(counts), 'sd': gpa_given(sd),
                'cluster': gpa_given(cluster)
            },
            "gpasql cycle"(period::VARCHAR, typeof(gpa_x)), "gpasql cycle start"(typeof(gpa_x))
        FROM query_table(gpa_source)
    ) AS gpa_columns(
        g, g_sample, g_text, sample, raw, y, w, copies, spread, unit, member, bins_y, is_plain, given, cycle, start
    )
    WHERE isfinite(raw + y + w + copies) AND unit IS NOT NULL AND CASE
        WHEN w < 0 THEN error('GpaError: A weight is negative. Correct it, or filter it out.')
        WHEN copies < 0 OR copies <> floor(copies)
            THEN error('GpaError: counts must be whole numbers, and not negative. For others, use weights.')
        WHEN copies > 1 AND NOT coalesce(spread >= 0 AND isfinite(spread), false)
            THEN error('GpaError: sd is missing or negative in a row that counts for several. Correct it.')
        ELSE w > 0 AND copies > 0
    END
),
-- What is the same in every row.
gpa_kinds AS MATERIALIZED (SELECT sample, g_sample, g_text, given, bins_y FROM gpa_rows LIMIT 1),
-- Sums are taken about a typical row: the middle one of three that their hashes choose. A common
-- sentinel counts as one value there, and one outlier cannot spoil it.
gpa_groups AS MATERIALIZED (
    SELECT
        g, row_number() OVER (ORDER BY g ASC NULLS LAST) AS curve,
        min(x) AS low, max(x) AS high, sum(copies) AS total,
        gpa_typical(x, hash(x)) AS x0, gpa_typical(y, hash(x, y)) AS y0,
        -- Clusters and quantiles multiply the bins, so in a large table those are wider.
        sum(count(*)) OVER () > 2 ** 21 AND (SELECT bins_y OR given.cluster FROM gpa_kinds) AS is_coarse
    FROM gpa_rows
    GROUP BY g
),
-- Bins of x keep 11 binary digits of its distance from that row, and 8 of its distance from zero.
gpa_placed AS NOT MATERIALIZED (
    SELECT
        curve, x, y, copies, w, spread, member, bins_y, is_plain, x - x0 AS dx, y - y0 AS dy,
        gpa_rounded(dx, x_split) + gpa_rounded(x, x_split * 8) AS bin,
        CASE WHEN bins_y THEN gpa_rounded(dy, y_split) + gpa_rounded(y, y_split * 8) ELSE 0 END AS y_bin,
        unit & last_fold AS fold, gpa_rounded(w, 2 ** 50) AS w_bin
    FROM gpa_rows JOIN (
        SELECT
            g, curve, x0, y0,
            CASE WHEN is_coarse THEN 2 ** 45 ELSE 2 ** 42 END AS x_split,
            CASE WHEN is_coarse THEN 2 ** 45 ELSE 2 ** 37 END AS y_split,
            CASE WHEN is_coarse THEN 511 ELSE 9223372036854775807 END::UBIGINT AS last_fold
        FROM gpa_groups
    ) AS gpa_layout ON gpa_rows.g IS NOT DISTINCT FROM gpa_layout.g
),
gpa_whole_bins AS MATERIALIZED (
    SELECT $sums
    FROM gpa_placed
    WHERE NOT is_plain
    GROUP BY curve, bin, y_bin, fold, w_bin
    -- With no option, the same sums take half the time like this. DuckDB drops the other branch.
    UNION ALL
    SELECT curve, bin, 0, NULL, count(*), min(x), max(x), NULL, count(*), sum(dx), sum(dy), sum(dy * dy)
    FROM gpa_placed
    WHERE is_plain
    GROUP BY curve, bin
),
-- A crowded bin may hold a point mass. Only if there is one are the rows read again: for its value,
-- and then to set its rows apart.
gpa_crowded AS MATERIALIZED (
    SELECT
        curve, bin, any_value(x0) + sum(dx) / sum(weight) AS middle,
        max(most_x) - min(least_x) AS width, sum(n) AS bin_rows
    FROM gpa_whole_bins JOIN gpa_groups USING (curve)
    GROUP BY curve, bin
    HAVING width > 0 AND bin_rows > 32 + any_value(total) / 200
),
gpa_ties AS MATERIALIZED (
    SELECT curve, bin, x AS tie
    FROM gpa_placed JOIN gpa_crowded USING (curve, bin)
    WHERE abs(x - middle) < width / 4
    GROUP BY curve, bin, x
    HAVING sum(copies) > any_value(bin_rows) / 2
),
gpa_cells AS (
    SELECT *, 0 AS side FROM gpa_whole_bins ANTI JOIN gpa_ties USING (curve, bin)
    UNION ALL
    SELECT $sums, sign(x - tie) AS side
    FROM gpa_placed JOIN gpa_ties USING (curve, bin)
    GROUP BY curve, bin, y_bin, fold, w_bin, side
),
gpa_model AS MATERIALIZED (
    SELECT "gpasql fit"(
        (SELECT list(gpa_cells) FROM gpa_cells),
        (
            SELECT list({
                'curve': curve, 'label': g::VARCHAR, 'hash': hash(g), 'text': g_text, 'given': given,
                'type': typeof(sample), 'low': low, 'high': high, 'is_coarse': is_coarse, 'x0': x0, 'y0': y0
            })
            FROM gpa_groups, gpa_kinds
        ),
        bandwidth::VARCHAR, derivative::DOUBLE, period::VARCHAR, gpa_quantiles(quantile)
    ) AS number
)
