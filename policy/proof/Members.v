(** A network of members meets the conditions of Convergence.v. *)

From Coq Require Import Bool List NArith Lia PeanoNat.
From Steadyd Require Import Promise Tables Convergence Orders Edges.
Import ListNotations.
Open Scope N_scope.

Lemma stale_or_not r r' : (stale r = true -> stale r' = true) ->
  (N.b2n (stale r) ?= N.b2n (stale r')) = Eq \/ (N.b2n (stale r) ?= N.b2n (stale r')) = Lt.
Proof. destruct (stale r), (stale r'); auto. intros stays. now discriminate stays. Qed.

Lemma hops_cost n : cost Hops n = N.min n 65535.
Proof. reflexivity. Qed.

Section Edge.
  Context written o (checked : check written = Some o) e r r' (passes : passed o e r r').

  Lemma hops_follow : follows (effect_of o (kind_of e) Hops) Hops r r'.
  Proof.
    destruct (accepted _ _ checked) as (_ & _ & ->). destruct passes as [_ _ fits further _].
    unfold follows, longest_path in *. rewrite !hops_cost. destruct (kind_of e); simpl; lia.
  Qed.

  Lemma all_follow : local_is_free o e = false ->
    forall m, In m (metrics o) -> follows (effect_of o (kind_of e) m) m r r'.
  Proof. intros guarded m compared. destruct (metric_eq_dec m Hops) as [->|]; [apply hops_follow|now apply passes]. Qed.

  Lemma order_increases : partial_compare o r r' = Some Lt \/
    kind_of e = Interior /\ is_strict o Interior = false /\ partial_compare o r r' = Some Eq.
  Proof.
    destruct (accepted _ _ checked) as (outside & inside & _).
    destruct (local_is_free o e) eqn:free.
    - left. pose proof hops_follow as hops. pose proof (as_inferred _ _ _ _ passes) as others.
      unfold local_is_free in free. destruct (kind_of e); [|easy].
      unfold allows_set_local in free. revert free. apply inference_is_sound.
      intros [] compared; try (now apply others); [assumption|exact I].
    - destruct (inference_is_sound _ _ _ _ (all_follow free)) as [strictly weakly].
      destruct (kind_of e); [auto|]. destruct (is_strict o Interior) eqn:strict; [auto|].
      destruct (weakly inside); auto.
  Qed.

  Lemma costs_increase : lex (costs o r) (costs o r') = Lt \/
    is_strict o Interior = false /\ lex (costs o r) (costs o r') = Eq /\ lex (below_order r) (below_order r') = Lt.
  Proof.
    pose proof (choice_extends_the_order o r r') as extends.
    destruct order_increases as [is_less|(inside & weak & is_equal)]; [rewrite is_less in extends; auto|right].
    rewrite is_equal in extends. repeat split; try assumption.
    pose proof (goes_further _ _ _ _ passes) as further. rewrite inside in further.
    unfold below_order. destruct further as (-> & -> & further). cbn [lex]. rewrite !N.compare_refl.
    now replace (_ ?= _) with Lt by (symmetry; apply N.compare_lt_iff; lia).
  Qed.

  Lemma no_tie : lex (tie_key o r) (tie_key o r') = Lt.
  Proof.
    unfold tie_key. cbn [lex]. rewrite lex_costs.
    destruct (stale_or_not r r' (stays_stale _ _ _ _ passes)) as [-> | ->]; [|reflexivity].
    now destruct costs_increase as [->|(_ & -> & ->)].
  Qed.

  Lemma choice_increases : compare o r r' = Lt.
  Proof.
    pose proof (is_learned _ _ _ _ passes) as learned. unfold is_own in learned.
    unfold compare, key. destruct (from r'); try easy. cbn [app lex]. rewrite lex_costs. cbn [lex].
    rewrite lex_app by reflexivity.
    destruct (from r); [reflexivity|..]; rewrite N.compare_refl;
      (destruct (stale_or_not r r' (stays_stale _ _ _ _ passes)) as [-> | ->]; [|reflexivity]);
      (destruct costs_increase as [->|(_ & -> & ->)]; [reflexivity|]);
      pose proof (path_fits _ _ _ _ passes); rewrite !hops_cost;
      destruct (N.compare_spec (N.min (weight r Hops) 65535) (N.min (weight r' Hops) 65535)); easy || lia.
  Qed.
End Edge.

Theorem edges_are_strictly_increasing : Edges_are_strictly_increasing.
Proof.
  intros written o e r r' checked is_loaded passes%edge_passed; [|assumption].
  split; [eapply choice_increases; eassumption|].
  destruct (order_increases _ _ checked _ _ _ passes); tauto.
Qed.

Lemma links_are_edges o net : of_members o net -> every_step net (fun _ r r' => exists e, passed o e r r').
Proof. intros members l r r' (e & is_loaded & ->)%members crosses. eauto using edge_passed. Qed.

Theorem members_converge : Members_converge.
Proof.
  intros written o net checked members%links_are_edges.
  apply (ageing_and_strictness_converge _ (choice_is_an_order o)) with
    (age := fun r => N.to_nat (257 * weight r Hops + N.min (interior_hops r) 256))
    (oldest := N.to_nat (257 * longest_path + 256));
    intros l r r' bound extends; destruct (members l r r' bound extends) as [e passes].
  - unfold prefers, compare. rewrite lex_flip. fold (compare o r r').
    now rewrite (choice_increases _ _ checked _ _ _ passes).
  - destruct passes as [_ _ fits further _]. destruct (kind_of e); lia.
Qed.

Lemma kept_beside o most best r table : forall so_far, In best so_far ->
  (length (kept o most so_far table) < length (kept o most so_far (table ++ [r])))%nat ->
  stands_beside o r best = true.
Proof.
  induction table as [|x table IH]; intros so_far member; cbn [app kept].
  - destruct (forallb _ so_far) eqn:all; [rewrite forallb_forall in all; auto|]. destruct (_ || _); lia.
  - destruct (_ || _); [lia|]. apply IH. destruct (forallb _ so_far); auto using in_or_app.
Qed.

Lemma keeps_beside o most best others r : keeps o most (best :: others) r = true -> partial_compare o best r = None.
Proof.
  unfold keeps. rewrite Nat.ltb_lt. cbn [app kept forallb]. destruct (_ || _); [lia|].
  intros beside%(kept_beside _ _ best); [|now left].
  unfold stands_beside in beside. now destruct (partial_compare o best r).
Qed.

(** How a router's best route, if it is learned, stands to any other of its routes. *)
Lemma best_before o best r : is_own best = false -> prefers o best r = true ->
  (N.b2n (stale best) ?= N.b2n (stale r)) = Lt \/ stale best = stale r /\
  (lex (costs o best) (costs o r) = Lt \/ lex (costs o best) (costs o r) = Eq /\
   (compares o Hops = true -> lex (below_order best) (below_order r) <> Gt)).
Proof.
  unfold is_own, prefers, compare, key. destruct (from best); try easy. intros _.
  cbn [app lex]. rewrite lex_costs. cbn [lex]. rewrite lex_app by reflexivity.
  destruct (from r); [easy|..]; rewrite N.compare_refl;
    (destruct (N.compare_spec (N.b2n (stale best)) (N.b2n (stale r))) as [same%N.b2n_inj| |]; [|auto|easy]);
    (destruct (lex (costs o best) (costs o r)) eqn:by_costs; [|auto|easy]);
    intros first; right; (split; [assumption|right]); (split; [reflexivity|]);
    intros compared%compares_in; apply lex_eq in by_costs;
    rewrite (ext_in_map by_costs Hops compared), N.compare_refl in first;
    now destruct (lex (below_order best) (below_order r)).
Qed.

Lemma ties_agree o a b : ties o a b = true -> tie_key o a = tie_key o b.
Proof. unfold ties. destruct (lex _ _) eqn:same; [auto using lex_eq|easy..]. Qed.

Theorem members_form_no_loop : Members_form_no_loop.
Proof.
  intros written o net checked members%links_are_edges safe tables is_stable.
  apply (no_loop _ (fun i => ties_with_the_best o (tables i)) (fun a b => lex (tie_key o a) (tie_key o b) = Lt)).
  { intros a b c. apply lex_trans. }
  { intros a. now rewrite lex_refl. }
  intros i j (l & r' & bound & _ & <- & (r & is_sent & extends)%in_sent & is_used).
  exists r'. split; [assumption|]. intros used.
  assert (is_sorted : sorted (prefers o) (tables (sender net l))).
  { rewrite is_stable by now apply ends_exist. apply sorted_sort, choice_is_an_order. }
  destruct (tables (sender net l)) as [|best rest]; [easy|]. intros [learned <-%ties_agree].
  destruct (members l r r' bound extends) as [e passes].
  pose proof (no_tie _ _ checked _ _ _ passes) as worse.
  assert (first : prefers o best r = true).
  { apply in_select in is_sent as [member _]. eapply sorted_head; eauto using choice_is_an_order. }
  destruct (best_before o best r learned first) as [fresher|(as_stale & [cheaper|[as_cheap by_hops]])].
  1-2: apply (lex_trans _ (tie_key o r)); [|assumption]; unfold tie_key; cbn [lex].
  { now rewrite fresher. }
  { now rewrite as_stale, N.compare_refl, lex_costs, cheaper. }
  destruct safe as [[has_hops|strict]%orb_true_iff|careful].
  - apply (lex_trans_weak _ (tie_key o r)); [|assumption].
    unfold tie_key. cbn [lex]. rewrite as_stale, N.compare_refl, lex_costs, as_cheap. auto.
  - unfold tie_key. apply lex_eq in as_cheap. rewrite as_stale, as_cheap. cbn [lex]. rewrite lex_costs.
    destruct (stale_or_not r r' (stays_stale _ _ _ _ passes)) as [-> | ->]; [|reflexivity].
    destruct (costs_increase _ _ checked _ _ _ passes) as [->|[weak _]]; congruence.
  - cbn [select app] in is_sent. apply in_app_or in is_sent as [is_best|(_ & others & sends)%in_select].
    { destruct (sends net l [] best); [now destruct is_best as [->|[]]|easy]. }
    destruct (careful _ _ _ _ sends) as [->%ties_agree|(most & beside%keeps_beside)]; [assumption|].
    pose proof (choice_extends_the_order o best r) as differs. now rewrite beside in differs.
Qed.
