# Averages the scenario's rows over the seeds, and compares each policy with LRU on the same seed.
# A row is: policy, seed, backhaul MB, prefetched MB, mean ms, 95th percentile ms.

BEGIN { BACKHAUL = 3; PREFETCHED = 4; MEAN_MS = 5; P95_MS = 6 }

{
    if (!($1 in runs)) policies[++policy_count] = $1
    runs[$1] += !(($1, $2, BACKHAUL) in value)
    seeds[$2]
    for (column = BACKHAUL; column <= P95_MS; column++) value[$1, $2, column] = $column
}

function mean(policy, column,    seed, sum) {
    for (seed in seeds) sum += value[policy, seed, column]
    return sum / runs[policy]
}

# Student's t for a two-sided 95% interval. Past the list, a series is right to within 0.01.
function student(degrees,    listed) {
    if (degrees <= split("12.706 4.303 3.182 2.776 2.571 2.447 2.365", listed)) return listed[degrees]
    return 1.96 + 2.372 / degrees + 2.823 / degrees ^ 2
}

# The mean saving against LRU in percent, with its interval if there are several seeds.
function saving(policy, column,    n, seed, saved, average, squares) {
    n = runs[policy]
    for (seed in seeds) {
        saved[seed] = 100 * (1 - value[policy, seed, column] / value["lru", seed, column])
        average += saved[seed] / n
    }
    if (n == 1) return sprintf("%.1f%%", average)
    for (seed in seeds) squares += (saved[seed] - average) ^ 2
    return sprintf("%.1f%% +/- %.1f", average, student(n - 1) * sqrt(squares / (n - 1) / n))
}

function beats_no_cache(policy,    seed) {
    for (seed in seeds)
        if (value[policy, seed, BACKHAUL] >= value["none", seed, BACKHAUL] ||
            value[policy, seed, MEAN_MS] >= value["none", seed, MEAN_MS]) return 0
    return 1
}

END {
    print "\nMeans over the seeds, and savings against LRU with their 95% intervals"
    format = "%-8s %12s %16s %14s %8s %16s %7s %16s\n"
    printf format, "policy", "backhaul MB", "saving", "prefetched MB", "mean ms", "saving", "p95 ms", "saving"
    for (i = 1; i <= policy_count; i++) {
        policy = policies[i]
        printf "%-8s %12.2f %16s %14.2f %8.1f %16s %7.1f %16s\n", policy,
            mean(policy, BACKHAUL), saving(policy, BACKHAUL), mean(policy, PREFETCHED),
            mean(policy, MEAN_MS), saving(policy, MEAN_MS), mean(policy, P95_MS), saving(policy, P95_MS)
        if (policy != "none" && !beats_no_cache(policy)) loser = policy
    }
    if (loser) {
        print "ns-3: failed: `" loser "` did not beat no cache"
        exit 1
    }
    printf "ns-3: backhaul %.2f MB with `%s` and %.2f with LRU, a saving of %s\n",
        mean(policies[1], BACKHAUL), policies[1], mean("lru", BACKHAUL), saving(policies[1], BACKHAUL)
}
