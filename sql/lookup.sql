    JOIN (
        SELECT
            $columns
    ) AS $name $condition
