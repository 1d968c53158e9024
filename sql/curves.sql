    JOIN (
        SELECT
            $columns
    ) AS curves ON $same_group
