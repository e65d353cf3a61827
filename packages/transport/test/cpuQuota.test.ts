import { expect, it } from "@effect/vitest"
import { cpuQuota } from "../src/internal/pipe/cpuQuota.ts"

const quotaWith = (memberships: string, files: Record<string, string>) =>
  cpuQuota((path) => (path === "/proc/self/cgroup" ? memberships : (files[path.replace("/sys/fs/cgroup", "")] ?? "")))

it("takes the least quota of a cgroup and its ancestors", () => {
  const files = { "/pod/cpu.max": "50000 100000\n", "/pod/app/cpu.max": "max 100000\n", "/other/cpu.max": "1 100000\n" }
  expect(quotaWith("0::/pod/app\n", files)).toBe(0.5)
  expect(quotaWith("0::/pod/app\n", { ...files, "/pod/app/cpu.max": "25000 100000\n" })).toBe(0.25)
  expect(quotaWith("0::/\n", { "/cpu.max": "150000 100000\n" })).toBe(1.5)
})

it("reads version 1, also where a container's cgroup is mounted as the root", () => {
  const memberships = "5:cpuset:/\n4:cpu,cpuacct:/docker/abc\n0::/\n"
  const limit = (group: string, quota: string) => ({
    [`/cpu${group}/cpu.cfs_quota_us`]: `${quota}\n`,
    [`/cpu${group}/cpu.cfs_period_us`]: "100000\n",
  })
  expect(quotaWith(memberships, { ...limit("", "-1"), ...limit("/docker/abc", "100000") })).toBe(1)
  expect(quotaWith(memberships, limit("", "400000"))).toBe(4)
  expect(quotaWith(memberships, limit("", "-1"))).toBe(Infinity)
})

it("finds no quota where nothing can be read", () => {
  expect(quotaWith("", {})).toBe(Infinity)
  expect(quotaWith("0::/../outside\n", { "/cpu.max": "nonsense" })).toBe(Infinity)
})
