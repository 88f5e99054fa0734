"""What the journal of a soak shows."""

from collections import Counter, defaultdict


def judge(journal):
    counts, faults, received = Counter(), [], Counter()
    enqueued, handled, latest, given = set(), set(), {}, defaultdict(set)
    for kind, *fields in journal:
        if kind == "enqueued":
            enqueued.add(tuple(fields))
        elif kind == "called":
            counts["calls to stations that " + ("were answered" if fields[0] else "failed")] += 1
        elif kind == "seen":
            counts[fields[0]] += 1
        elif kind == "received":
            received[fields[0]] += 1
        else:
            identity, number, action, start, transaction_id = fields
            if (identity, number) in handled:
                counts["messages that were handled again"] += 1
            elif number < latest.get(identity, 0):
                faults.append(f"{identity}: {number} was first handled after {latest[identity]}")
            else:
                latest[identity] = number
            handled.add((identity, number))
            if action == "start":
                given[identity, start].add(transaction_id)
            elif transaction_id not in given[identity, start]:
                faults.append(
                    f"{identity}: {action} {number} has the id {transaction_id}, which its start was not given"
                )
    counts["messages enqueued"] = len(enqueued)
    faults += [f"{identity}: {number} was never handled" for identity, number in sorted(enqueued - handled)]
    faults += [f"the call {name} was delivered {times} times" for name, times in received.items() if times > 1]
    return counts, faults
