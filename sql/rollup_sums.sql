curve, bin, fold, any_value(member) AS member,
        sum(copies) AS n, min(x) AS least_x, max(x) AS most_x,
        min(CASE WHEN bins_y THEN y END) AS least_y,
        sum(copies * w) AS weight, sum(copies * w * dx) AS dx, sum(copies * w * dy) AS dy,
        sum(w * (copies * dy * dy + CASE WHEN copies > 1 THEN (copies - 1) * spread * spread ELSE 0 END)) AS dyy
