/* Preloaded, this moves a process's wall clock by as many seconds as a symlink's target says. */

#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
  int status = syscall(SYS_clock_gettime, clock, time);
  const char *link = clock == CLOCK_REALTIME ? getenv("CLOCK_SHIFT") : NULL;
  char seconds[32] = {0};
  if (status == 0 && link && readlink(link, seconds, sizeof seconds - 1) > 0) {
    time->tv_sec += atoll(seconds);
  }
  return status;
}
