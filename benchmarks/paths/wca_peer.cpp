// WC-A* (Ahmadi, Tack, Harabor and Kilby) on whole-number weights, for ctypes. Written for this
// benchmark: bounded backward searches, early solutions, terminal nodes and a bucket queue.
#include <algorithm>
#include <array>
#include <limits>
#include <queue>
#include <vector>

enum { COST, DELAY };
constexpr int FAR = std::numeric_limits<int>::max() / 4;
using Totals = std::array<int, 2>;

struct Arc {
    int far;
    Totals weight;
};

struct Rows {
    std::vector<int> first;
    std::vector<Arc> arcs;

    Rows(int nodes, int links, const int* near, const int* far, const int* cost, const int* delay)
        : first(nodes + 1), arcs(links) {
        for (int i = 0; i < links; ++i) ++first[near[i]];
        for (int node = 0; node < nodes; ++node) first[node + 1] += first[node];
        for (int i = 0; i < links; ++i) arcs[--first[near[i]]] = {far[i], {cost[i], delay[i]}};
    }
};

struct Graph {
    Rows forward, backward;
};

// The least of one metric to the destination, with the other's total along that path. Nodes beyond
// `bounds`, or beyond the other tree, stay FAR. A feasible path from the source lowers the bound.
static std::vector<Totals> tree(const Rows& rows, int source, int destination, int metric,
                                Totals& bounds, const std::vector<Totals>* other_tree) {
    const int other = 1 - metric;
    std::vector<Totals> best(rows.first.size() - 1, {FAR, FAR}), settled = best;
    std::priority_queue<std::pair<int, int>, std::vector<std::pair<int, int>>, std::greater<>> open;
    best[destination] = {0, 0};
    open.push({0, destination});
    while (!open.empty() && open.top().first <= bounds[metric]) {
        const int node = open.top().second;
        open.pop();
        if (settled[node][metric] != FAR) continue;
        const Totals here = settled[node] = best[node];
        if (node == source && here[DELAY] <= bounds[DELAY])
            bounds[COST] = std::min(bounds[COST], here[COST]);
        for (int slot = rows.first[node]; slot < rows.first[node + 1]; ++slot) {
            const auto& [far, weight] = rows.arcs[slot];
            if (other_tree && (*other_tree)[far][other] == FAR) continue;
            const Totals there = {here[0] + weight[0], here[1] + weight[1]};
            if (std::pair(there[metric], there[other]) < std::pair(best[far][metric], best[far][other])) {
                best[far] = there;
                open.push({there[metric], far});
            }
        }
    }
    return settled;
}

extern "C" Graph* new_graph(int nodes, int links, const int* src, const int* dst, const int* cost,
                            const int* delay) {
    return new Graph{{nodes, links, src, dst, cost, delay}, {nodes, links, dst, src, cost, delay}};
}

extern "C" double least_cost(const Graph* graph, int source, int destination, double delay_limit) {
    const int limit = delay_limit;
    Totals bounds = {FAR - 1, limit};
    const auto quick = tree(graph->backward, source, destination, DELAY, bounds, nullptr);
    if (quick[source][DELAY] == FAR) return std::numeric_limits<double>::infinity();
    const auto cheap = tree(graph->backward, source, destination, COST, bounds, &quick);

    struct Label {
        int node, delay;
    };
    const Rows& rows = graph->forward;
    const int lowest = cheap[source][COST];
    int best = bounds[COST];
    std::vector<int> least_delay(quick.size(), FAR);
    std::vector<std::vector<Label>> buckets(best - lowest + 1);
    buckets[0].push_back({source, 0});
    for (int bound = lowest; bound < best; ++bound) {
        auto& bucket = buckets[bound - lowest];
        while (!bucket.empty()) {
            const auto [node, delay] = bucket.back();
            bucket.pop_back();
            if (delay >= least_delay[node]) continue;
            least_delay[node] = delay;
            if (delay + cheap[node][DELAY] <= limit) return bound;
            const int cost = bound - cheap[node][COST];
            best = std::min(best, cost + quick[node][COST]);
            for (int slot = rows.first[node]; slot < rows.first[node + 1]; ++slot) {
                const auto& [far, weight] = rows.arcs[slot];
                const int slower = delay + weight[DELAY];
                const int dearer = cost + weight[COST] + cheap[far][COST];
                if (slower < least_delay[far] && dearer < best && slower + quick[far][DELAY] <= limit)
                    buckets[dearer - lowest].push_back({far, slower});
            }
        }
        std::vector<Label>().swap(bucket);
    }
    return best;
}
